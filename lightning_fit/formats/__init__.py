"""Readers and writers: one module a format, typed values out."""
