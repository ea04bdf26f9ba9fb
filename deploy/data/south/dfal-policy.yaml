# This site's rules: see docs/owner.md. Jobs can read nothing here until a table is listed.
audit: /audit/audit.jsonl
tables:
  # visits: {path: visits.csv, allow: [age, sex, outcome]}
