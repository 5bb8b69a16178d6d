"""What a fit returns: tables, tests and plots."""
