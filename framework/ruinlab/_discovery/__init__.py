"""Finding plugins, and building what they bring from mappings."""
