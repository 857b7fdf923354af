"""Insulin dosing for virtual patients with type 1 diabetes. Research software, not for dosing."""
