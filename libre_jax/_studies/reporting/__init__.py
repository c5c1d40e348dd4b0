"""From stored results to tables and pages."""
