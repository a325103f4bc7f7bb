#!/bin/sh
# lab: clients --patience 2400
# A sample of piglit's tests, in a guest. The task brings its own script.
