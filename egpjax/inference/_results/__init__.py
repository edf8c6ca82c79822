"""What a fit returns: estimates, intervals, tables and saved files."""
