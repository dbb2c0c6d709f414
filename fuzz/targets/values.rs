//! Text and binary values of every native type. What is read must print and read back the same.

#![no_main]

use hmhybrid_value::Value;
use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    for ty in hmhybrid_value::Type::NATIVE {
        let text = str::from_utf8(bytes).unwrap_or_default();
        hmhybrid_value::array_elements(text, ty);
        for value in [Value::parse(text, ty), Value::from_binary(bytes, ty).ok()]
            .iter()
            .flatten()
        {
            let mut binary = Vec::new();
            value.write_binary(ty, &mut binary);
            let printed = value.to_text(ty);
            assert_eq!(
                Value::from_binary(&binary, ty).unwrap().to_text(ty),
                printed
            );
            if let Some(again) = printed
                .as_ref()
                .and_then(|text| Value::parse_output(text, ty))
            {
                assert_eq!(again.to_text(ty), printed);
            }
        }
    }
});
