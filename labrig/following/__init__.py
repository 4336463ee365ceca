"""Records and estimates an experiment that other software runs, from the files that it writes."""
