"""Gymnasium envs and vector envs, made from any problem."""
