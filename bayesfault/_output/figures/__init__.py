"""The figures of a run. All but the overview are Plotly's JSON as plain dicts, which is quick."""
