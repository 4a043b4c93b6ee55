"""One algorithm a file, one folder a family. Import solvers from the top level."""
