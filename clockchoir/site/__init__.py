"""The site file: its tables, loading, the catalogue of models, and the graph."""
