"""How all the conditions of a model are met: by constructions, or by other plans combined."""
