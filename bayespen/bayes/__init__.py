"""The posterior under each penalty's prior. PyMC itself is imported by `graph` alone."""
