"""Files in, files out. The libraries for each format are imported when it is used."""
