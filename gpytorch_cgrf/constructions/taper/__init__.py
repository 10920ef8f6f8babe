"""The taper: a field that fades to its targets over a reach of its own."""
