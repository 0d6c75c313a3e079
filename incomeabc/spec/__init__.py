"""YAML to a frozen, typed, validated Spec."""
