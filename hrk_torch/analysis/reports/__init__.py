"""The report on a model: its verdicts, notes and pictures, as one page."""
