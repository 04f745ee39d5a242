"""Trees and indexes that are read and written through codecs."""
