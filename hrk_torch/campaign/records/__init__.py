"""What has happened: the runs, their results and costs, and the journal that keeps them."""
