"""Any number of members, drawn, solved and reduced chunk by chunk."""
