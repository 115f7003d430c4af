"""Tracing functions, and reading, digesting and rewriting their programs."""
