"""Tests on a second device."""
