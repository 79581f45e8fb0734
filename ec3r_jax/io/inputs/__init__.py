"""Videos, folders, bags, calibrations and logs, as captures."""
