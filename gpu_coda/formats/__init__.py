"""A reader for each file format. The only importer of ObsPy."""
