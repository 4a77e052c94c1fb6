"""Plumbing that knows nothing of the method: argument checks, the warning, linear algebra, files.

Unlike the other subpackages, it is used through its modules.
"""
