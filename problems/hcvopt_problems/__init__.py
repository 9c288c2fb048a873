"""The registry: one TOML file per problem."""
