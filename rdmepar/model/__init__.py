"""Species, reactions, events and expressions; readers for TOML and SBML."""
