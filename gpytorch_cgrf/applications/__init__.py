"""What is built on the plugin: `fit_field` in regression/, and `solve_pde` in pde/. Each loads when first used."""
