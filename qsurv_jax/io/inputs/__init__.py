"""Columns of images, vectors, bags and other arrays, and how they reach a model.

To add a kind of input, subclass `column.Declaration` and `column.InputColumn`, as `vector_column` does, and
list the pair in `declared.DECLARED_KINDS`.
"""
