"""The file formats: one module each, which `registry` describes and loads on first use."""
