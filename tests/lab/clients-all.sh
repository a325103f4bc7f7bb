#!/bin/sh
# lab: clients --all --patience 43200
# suite: all
# Every test of piglit's that applies, in a guest. The task brings its own script.
