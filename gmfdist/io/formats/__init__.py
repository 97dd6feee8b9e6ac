"""One module a format: ``read(request)``, and ``write_dense`` and ``write_sparse`` where we write it."""
