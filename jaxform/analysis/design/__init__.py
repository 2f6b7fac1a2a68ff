"""From a target β back to parameters: inverse FORM, design and code calibration."""
