#version 430
#define TILE 16u
layout(local_size_x = TILE, local_size_y = TILE) in;
layout(std430, binding = 0) readonly buffer A { uint a[]; };
layout(std430, binding = 1) readonly buffer B { uint b[]; };
layout(std430, binding = 2) buffer C { uint c[]; };
uniform uint n;
uniform uint accumulate;

// Every dispatch after the first adds to C, so a lost or repeated one leaves C wrong.
void store(uint index, uint value) {
    if (accumulate != 0u) value += c[index];
    c[index] = value;
}
