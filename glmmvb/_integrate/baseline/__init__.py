"""The likelihood of a Cox model, profiled over its baseline hazard."""
