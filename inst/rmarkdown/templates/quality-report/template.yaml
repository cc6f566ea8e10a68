name: Imputation quality report
description: Response rates, methods, diagnostics and variance components of an imputation.
create_dir: false
