"""The shipped study files, installed as blsflow.studies."""
