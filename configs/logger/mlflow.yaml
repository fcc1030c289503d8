mlflow:             # needs the package mlflow
  experiment_name: bdris
  tracking_uri: null  # null: a database in the run's folder
