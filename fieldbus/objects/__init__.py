"""Object lists: their model, their files, the catalogue of models, and the codecs of their values."""
