csv: {}             # writes csv_log/
