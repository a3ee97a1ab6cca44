"""A branch, and what is made of it without Bokeh: tables, fits, print figures and notebook summaries."""
