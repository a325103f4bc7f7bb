#!/bin/sh
# lab: clients --all --bare --patience 21600
# suite: all
# Every test of piglit's that applies, on bare Linux. The task brings its own script.
