"""The file formats, one in each module.

A format has ``read(request)``, and ``write_dense`` or ``write_sparse`` if gmfdist writes it. The modules
``dense_text`` and ``edges`` are called through ``table``.
"""
