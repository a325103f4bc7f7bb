#version 430
#extension GL_ARB_gpu_shader_int64 : enable
#extension GL_ARB_shader_group_vote : enable
layout(local_size_x = 8, local_size_y = 4, local_size_z = 2) in;
layout(std430, binding = 0) readonly buffer Inputs { uvec2 inputs[]; };
layout(std430, binding = 1) writeonly buffer Results { uvec4 results[]; };
layout(std430, binding = 2) coherent buffer Counters { uint counters[32]; int extremes[]; };
layout(std140, binding = 0) uniform Block { uvec4 block[16]; };
uniform uint table[8];
shared uint words[64];

#define LOCAL gl_LocalInvocationIndex
#define GROUP (gl_WorkGroupID.y * gl_NumWorkGroups.x + gl_WorkGroupID.x)
#define BITS floatBitsToUint
#define SYNC memoryBarrier(); barrier()

// A multiple of 1/256 in [-128, 128). Sums of a few of them are exact.
float real(uint word) { return float(int(word) >> 16) / 256.0; }

uvec4 run(uint a, uint b);

void main() {
    uint thread = GROUP * 64u + LOCAL;
    results[thread] = run(inputs[thread].x, inputs[thread].y);
}
