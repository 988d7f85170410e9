"""--unit and --time: a staggered adoption, or else two-way fixed effects."""
