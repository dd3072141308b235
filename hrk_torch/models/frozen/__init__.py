"""A prediction that needs no model: as a record of arrays, a torch module, C, or an FMU."""
