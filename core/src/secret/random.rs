//! Random bytes, each straight from the kernel.

/// Fills `bytes` straight from the kernel.
pub fn fill_random(bytes: &mut [u8]) {
    // In a static program such as the sidecar, the crate below finds no such call, and reads the
    // device, which is slower. It still serves if the call is interrupted or missing.
    #[cfg(target_os = "linux")]
    if rustix::rand::getrandom(&mut *bytes, rustix::rand::GetRandomFlags::empty())
        == Ok(bytes.len())
    {
        return;
    }

    getrandom::fill(bytes).expect("the kernel's random generator does not fail once it is seeded");
}

pub fn random_array<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}
