"""Several servers, and a limit on the number of jobs. `server_routes` says which module takes which model."""
