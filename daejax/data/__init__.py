"""Records of samples, the holds between them, and the tables and files that they come from."""
