"""Made pictures and made noise, on which everything that the package ships is fitted."""
