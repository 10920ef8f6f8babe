"""The paper's formula as it stands."""
