//! Cases for branches, loops, votes and the shape of the grid.

use super::{Case, GRID, Thread};

const WARP_THREADS: usize = 32;

const POSITION: &str = "
    const uvec3 place = uvec3(1u, 0x100u, 0x10000u);
    uvec3 local = gl_LocalInvocationID * place, group = gl_WorkGroupID * place;
    uvec3 grid = gl_NumWorkGroups * place;
    return uvec4(local.x + local.y + local.z, group.x + group.y + group.z,
                 grid.x + grid.y + grid.z, a);";

fn position(thread: Thread) -> [u32; 4] {
    let pack = |[x, y, z]: [u32; 3]| x | y << 8 | z << 16;
    let (local, group) = (thread.local() as u32, (thread.index / super::GROUP_THREADS) as u32);
    let local = [local % 8, local / 8 % 4, local / 32];
    [pack(local), pack([group % GRID[0], group / GRID[0], 0]), pack(GRID), thread.a]
}

pub const CASES: &[Case] = &[
    Case::new("thread and block numbers", POSITION, position),
    Case::new(
        "divergent branches",
        "uvec4 r = uvec4(0u);
         if (a < b) {
             r.x = inputs[a & 255u].y;
             if ((b & 1u) != 0u) r.y = a / b; else return uvec4(a, 1u, r.x, 2u);
         } else {
             switch (a & 3u) {
             case 0u: r.z = inputs[b & 255u].x;
             case 1u: r.z ^= 5u; break;
             case 2u: r.z = b % a; break;
             }
         }
         return r ^ b;",
        |Thread { a, b, inputs, .. }| {
            let input = |index: u32, half| inputs[(index as usize & 255) * 2 + half];
            let r = match a & 3 {
                _ if a < b && b & 1 == 0 => return [a, 1, input(a, 1), 2],
                _ if a < b => [input(a, 1), a / b, 0, 0],
                0 => [0, 0, input(b, 0) ^ 5, 0],
                1 => [0, 0, 5, 0],
                2 => [0, 0, b % a, 0],
                _ => [0; 4],
            };
            r.map(|word| word ^ b)
        },
    ),
    Case::new(
        "divergent loops",
        "uvec4 r = uvec4(0u);
         for (uint x = (a & 255u) + 1u; x != 1u; r.x++) x = (x & 1u) == 0u ? x >> 1 : 3u * x + 1u;
         for (uint i = 0u; i < (b & 15u); i++) {
             if ((a >> i & 1u) != 0u) continue;
             for (uint j = 0u; j < i; j++) {
                 if ((b >> j & 7u) == 7u) break;
                 if ((a >> j & 15u) == 9u) return r;
                 r.y += i * j;
             }
             r.z++;
         }
         return uvec4(r.xyz, 1u);",
        |Thread { a, b, .. }| {
            let mut r = [0; 4];
            let mut x = (a & 255) + 1;
            while x != 1 {
                x = if x & 1 == 0 { x >> 1 } else { 3 * x + 1 };
                r[0] += 1;
            }
            for i in (0..b & 15).filter(|i| a >> i & 1 == 0) {
                for j in (0..i).take_while(|j| b >> j & 7 != 7) {
                    if a >> j & 15 == 9 {
                        return r;
                    }
                    r[1] += i * j;
                }
                r[2] += 1;
            }
            [r[0], r[1], r[2], 1]
        },
    ),
    Case::new(
        "votes",
        "bool odd = (a & 1u) != 0u;
         return uvec4(anyInvocationARB(a == 31u), allInvocationsARB(a > 31u),
                      allInvocationsEqualARB(a > 31u), allInvocationsEqualARB(odd));",
        |thread| {
            let first = thread.local() / WARP_THREADS * WARP_THREADS;
            let count = |test: fn(u32) -> bool| {
                thread.group().skip(first).take(WARP_THREADS).filter(|peer| test(peer.a)).count()
            };
            let (large, odd) = (count(|a| a > 31), count(|a| a & 1 != 0));
            let agree = |count| count == 0 || count == WARP_THREADS;
            [count(|a| a == 31) > 0, large == WARP_THREADS, agree(large), agree(odd)].map(u32::from)
        },
    ),
];

/// Needs the GPU's macro engine as well as its shader cores.
pub const INDIRECT: &[Case] = &[Case::new("indirect dispatch", POSITION, position).indirect()];
