"""Systems of linear equations: names, identification, and the columns of data that they use."""
