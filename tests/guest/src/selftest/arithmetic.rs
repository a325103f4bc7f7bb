//! Cases for integer, float and double arithmetic, bit operations and conversions.

use super::{Case, Thread};

/// As `real` in `common.glsl`.
fn real(word: u32) -> f32 {
    (word as i32 >> 16) as f32 / 256.0
}

fn halves(x: u64, y: u64) -> [u32; 4] {
    [x as u32, (x >> 32) as u32, y as u32, (y >> 32) as u32]
}

fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn highest_bit(word: u32) -> u32 {
    word.checked_ilog2().unwrap_or(u32::MAX)
}

pub const CASES: &[Case] = &[
    Case::new(
        "integer sums and products",
        "return uvec4(a - b, a * b + 0x12345678u, (a << 3) - b, a * 0x9e3779b9u);",
        |Thread { a, b, .. }| {
            let mad = a.wrapping_mul(b).wrapping_add(0x1234_5678);
            [a.wrapping_sub(b), mad, (a << 3).wrapping_sub(b), a.wrapping_mul(0x9e37_79b9)]
        },
    ),
    Case::new(
        "high products and carries",
        "uvec4 r; uint low; int signed_high, signed_low;
         umulExtended(a, b, r.x, low);
         imulExtended(int(a), int(b), signed_high, signed_low);
         uaddCarry(a, b, r.z); usubBorrow(a, b, r.w);
         return uvec4(r.x, signed_high, r.zw);",
        |Thread { a, b, .. }| {
            let high = (u64::from(a) * u64::from(b)) >> 32;
            let signed_high = (i64::from(a as i32) * i64::from(b as i32)) >> 32;
            [high as u32, signed_high as u32, a.overflowing_add(b).1.into(), (a < b).into()]
        },
    ),
    Case::new(
        "integer comparisons",
        "int x = int(a), y = int(b);
         return uvec4(min(a, b), max(x, y), abs(x) + sign(y), x < y ^^ a >= b ? a : 7u);",
        |Thread { a, b, .. }| {
            let (x, y) = (a as i32, b as i32);
            let sum = x.wrapping_abs().wrapping_add(y.signum());
            [a.min(b), x.max(y) as u32, sum as u32, if (x < y) != (a >= b) { a } else { 7 }]
        },
    ),
    Case::new(
        "integer division",
        "uint d = max(b >> (a & 31u), 1u);
         int e = (int(b) >> (a & 15u)) & ~1 | 2;
         return uvec4(a / d, a % d, int(a) / e, a / 10u + uint(int(b) / 7));",
        |Thread { a, b, .. }| {
            let d = (b >> (a & 31)).max(1);
            let e = (b as i32 >> (a & 15)) & !1 | 2;
            [a / d, a % d, (a as i32 / e) as u32, (a / 10).wrapping_add_signed(b as i32 / 7)]
        },
    ),
    Case::new(
        "logic and shifts",
        "uint s = b & 31u;
         return uvec4(a & ~b | 0xf0f0f00u, ~a ^ (a << s), a >> s, int(a) >> s);",
        |Thread { a, b, .. }| {
            let s = b & 31;
            [a & !b | 0xf0f_0f00, !a ^ (a << s), a >> s, (a as i32 >> s) as u32]
        },
    ),
    Case::new(
        "bit fields",
        "int at = int(b & 15u), size = int(b >> 28) + 1;
         return uvec4(bitfieldExtract(a, at, size), bitfieldExtract(int(a), at, size),
                      bitfieldInsert(a, b, at, size), bitfieldReverse(a));",
        |Thread { a, b, .. }| {
            let (at, size) = (b & 15, (b >> 28) + 1);
            let mask = ((1 << size) - 1) << at;
            let signed = (a << (32 - at - size)) as i32 >> (32 - size);
            [(a & mask) >> at, signed as u32, a & !mask | (b << at) & mask, a.reverse_bits()]
        },
    ),
    Case::new(
        "bit searches",
        "return uvec4(bitCount(a), findLSB(a), findMSB(b), findMSB(int(b)));",
        |Thread { a, b, .. }| {
            let magnitude = if (b as i32) < 0 { !b } else { b };
            let lowest = highest_bit(a & a.wrapping_neg());
            [a.count_ones(), lowest, highest_bit(b), highest_bit(magnitude)]
        },
    ),
    // Mesa 25.0 drops an `& 63` from the distance of a 64-bit shift, so none is used.
    Case::new(
        "64-bit integers",
        "uint64_t x = packUint2x32(uvec2(a, b)), y = packUint2x32(uvec2(b, a ^ (b & 1u)));
         uint64_t pick = int64_t(x) < int64_t(y) ? x - y : max(x, y) >> (a >> 26);
         return uvec4(unpackUint2x32(x * y + x), unpackUint2x32(pick));",
        |Thread { a, b, .. }| {
            let (x, y) = (join(a, b), join(b, a ^ (b & 1)));
            let pick =
                if (x as i64) < y as i64 { x.wrapping_sub(y) } else { x.max(y) >> (a >> 26) };
            halves(x.wrapping_mul(y).wrapping_add(x), pick)
        },
    ),
    Case::new(
        "float arithmetic",
        "float x = real(a), y = real(b);
         return BITS(vec4(abs(x) - y, x * y * 4.0, -x * 1.1 + y, clamp(x + 0.3, 0.0, 1.0)));",
        |Thread { a, b, .. }| {
            let (x, y) = (real(a), real(b));
            [x.abs() - y, x * y * 4.0, -x * 1.1 + y, (x + 0.3).clamp(0.0, 1.0)].map(f32::to_bits)
        },
    )
    .approximate(),
    Case::new(
        "float comparisons",
        "float x = real(a), y = real(b);
         return BITS(vec4(min(x, y), max(-x, y), step(x, y) + sign(x), x > 0.0 ? y : 2.5));",
        |Thread { a, b, .. }| {
            let (x, y) = (real(a), real(b));
            let steps = f32::from(y >= x) + f32::from(x > 0.0) - f32::from(x < 0.0);
            [x.min(y), (-x).max(y), steps, if x > 0.0 { y } else { 2.5 }].map(f32::to_bits)
        },
    )
    .approximate(),
    Case::new(
        "float rounding",
        "float x = real(a);
         return BITS(vec4(floor(x), ceil(x), trunc(x) + fract(x), roundEven(x)));",
        |Thread { a, .. }| {
            let x = real(a);
            [x.floor(), x.ceil(), x.trunc() + x - x.floor(), x.round_ties_even()].map(f32::to_bits)
        },
    )
    .approximate(),
    Case::new(
        "roots and quotients",
        "float x = abs(real(a)) + 0.5, y = real(b);
         return BITS(vec4(y / x, sqrt(x), inversesqrt(x), pow(x, y / 64.0)));",
        |Thread { a, b, .. }| {
            let (x, y) = (real(a).abs() + 0.5, real(b));
            [y / x, x.sqrt(), x.sqrt().recip(), x.powf(y / 64.0)].map(f32::to_bits)
        },
    )
    .approximate(),
    Case::new(
        "float functions",
        "float x = real(a) / 32.0;
         return BITS(vec4(sin(x), cos(-x), exp2(x), log2(abs(x) + 0.25)));",
        |Thread { a, .. }| {
            let x = real(a) / 32.0;
            [x.sin(), x.cos(), x.exp2(), (x.abs() + 0.25).log2()].map(f32::to_bits)
        },
    )
    .approximate(),
    Case::new(
        "conversions",
        "return uvec4(BITS(float(a)), BITS(float(int(b))), int(real(a)), uint(abs(real(b))));",
        |Thread { a, b, .. }| {
            let floats = [a as f32, b as i32 as f32].map(f32::to_bits);
            [floats[0], floats[1], real(a) as i32 as u32, real(b).abs() as u32]
        },
    ),
    Case::new(
        "packed halves and bytes",
        "vec2 small = vec2(int(a) >> 22, b >> 22) / 8.0;
         vec2 back = unpackHalf2x16(packHalf2x16(small) ^ (b & 0x8000u));
         return uvec4(BITS(back + 1.0), packUnorm4x8(unpackUnorm4x8(a).wzyx),
                      BITS(float(b >> 8 & 255u) + float(int(a) >> 24)));",
        |Thread { a, b, .. }| {
            let x = (a as i32 >> 22) as f32 / if b & 0x8000 == 0 { 8.0 } else { -8.0 };
            let y = (b >> 22) as f32 / 8.0;
            let bytes = (b >> 8 & 255) as f32 + (a as i32 >> 24) as f32;
            [(x + 1.0).to_bits(), (y + 1.0).to_bits(), a.swap_bytes(), bytes.to_bits()]
        },
    ),
    Case::new(
        "double arithmetic",
        "double x = double(int(a) >> 8) + 0.5lf, y = double(b >> 8) + 0.25lf;
         double pick = x < y ? floor(x * y) + 0.5lf : max(abs(x), y);
         return uvec4(unpackDouble2x32(fma(x, y, -x)), unpackDouble2x32(pick));",
        |Thread { a, b, .. }| {
            let (x, y) = (f64::from(a as i32 >> 8) + 0.5, f64::from(b >> 8) + 0.25);
            let pick = if x < y { (x * y).floor() + 0.5 } else { x.abs().max(y) };
            halves((x * y - x).to_bits(), pick.to_bits())
        },
    ),
    Case::new(
        "double functions",
        "double x = double(abs(real(a))) + 0.5lf, y = double(real(b));
         return BITS(vec4(y / x, sqrt(x), inversesqrt(x), int(x * y)));",
        |Thread { a, b, .. }| {
            let (x, y) = (f64::from(real(a).abs()) + 0.5, f64::from(real(b)));
            [y / x, x.sqrt(), x.sqrt().recip(), (x * y).trunc()].map(|r| (r as f32).to_bits())
        },
    )
    .approximate(),
];
