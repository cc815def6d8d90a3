"""From columns to checked schedules: labels as codes, and rows sorted by group and age."""
