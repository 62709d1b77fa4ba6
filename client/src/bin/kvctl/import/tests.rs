use std::io::Write;

use clap::Parser;
use encoding_rs::{EUC_KR, GBK, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use super::*;

const TABLE: &str = "key,value,ttl\nagent,007,\ncafé,\"1,5; \"\"so\"\"\",60\nnote,\" two\nlines \",\nempty,,\n";
const RECORDS: [&str; 4] = [r#"agent="007""#, r#"café="1,5; \"so\"" ttl 60"#, r#"note=" two\nlines ""#, r#"empty="""#];

/// The records of a file with this content, given these arguments, or the failure's message.
fn read(arguments: &str, content: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        args: Args,
    }
    let args = Command::parse_from(["import"].into_iter().chain(arguments.split(' '))).args;
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(content.as_ref()).unwrap();

    let mut records = Vec::new();
    let mut sink = |Record { key, value, expiry: Expiry { ttl_seconds: ttl, unix_millis: expires_at }, .. }| {
        let kind = if matches!(value, Value::Raw(_)) { "raw " } else { "" };
        let expiry = ttl.map(|ttl| format!(" ttl {ttl}")).or(expires_at.map(|at| format!(" until {at}")));
        records.push(format!("{key}={kind}{}{}", String::from_utf8_lossy(value.bytes()), expiry.unwrap_or_default()));
        Ok(())
    };
    args.recognise(&file).and_then(|source| args.read(&source, &mut sink)).map_err(|failure| failure.message)?;
    Ok(records)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_table_gives_the_same_records_however_it_was_saved() {
    let delimited = |delimiter| TABLE.replace(',', delimiter).replace(&format!("1{delimiter}5"), "1,5");
    let variants: [(&str, Vec<u8>); 18] = [
        ("plain", TABLE.into()),
        ("byte-order mark", format!("\u{feff}{TABLE}").into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{TABLE}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{TABLE}"), u16::to_be_bytes)),
        ("UTF-16 without a mark", utf16(TABLE, u16::to_le_bytes)),
        ("Windows-1252", WINDOWS_1252.encode(TABLE).0.into()),
        ("CRLF", TABLE.replace('\n', "\r\n").into()),
        ("CR", TABLE.replace('\n', "\r").into()),
        ("no last line end", TABLE.trim_end().into()),
        ("semicolons", delimited(";").into()),
        ("tabs", delimited("\t").into()),
        ("padding", delimited(" , ").into()),
        ("header case", TABLE.replace("key,value,ttl", " Key ,\"VALUE\",T_T_L").into()),
        ("blank rows", TABLE.replace("\ncafé", "\n\n,,\n  \ncafé").into()),
        ("a decimal point", TABLE.replace("60", "60.0").into()),
        ("an exponent", TABLE.replace("60", "6.0E+01").into()),
        ("a title", format!("sep=,\n\"Prices, by key\n\n{TABLE}").into()),
        ("empty last columns", TABLE.replace("ttl", "ttl,,").replace("60", "60,,").into()),
    ];
    for (name, content) in variants {
        for file in ["in.csv", "-"] {
            assert_eq!(read(file, &content), Ok(RECORDS.map(String::from).into()), "{name} as {file}");
        }
    }
}

/// A table whose line 3 has this value.
fn table_in(encoding: &'static Encoding, value: &str) -> Vec<u8> {
    encoding.encode(&format!("key,value\na,1\nb,{value}\n")).0.into()
}

#[test]
fn a_code_page_that_the_file_bears_out_needs_no_name() {
    let western = ["café", "Müller", "Straße", "España", "São João", "Þórður", "£5", "5 €", "20 °C", "it’s “so” – yes"];
    let others = [
        (WINDOWS_1250, "Zażółć gęślą jaźń w Łodzi"),
        (WINDOWS_1251, "Москва и Санкт-Петербург"),
        (SHIFT_JIS, "東京都の天気は晴れです"),
        (GBK, "北京是中华人民共和国的首都"),
    ];
    for (encoding, value) in western.map(|value| (WINDOWS_1252, value)).into_iter().chain(others) {
        assert_eq!(read("in.csv", table_in(encoding, value)), Ok(vec![r#"a="1""#.into(), format!("b={value:?}")]));
    }
    assert_eq!(read("in.json", WINDOWS_1252.encode(r#"{"a": "café"}"#).0).unwrap(), [r#"a="café""#]);
}

#[test]
fn a_code_page_in_doubt_is_refused_until_it_is_named() {
    for (encoding, value) in [
        (WINDOWS_1251, "Омск"),
        (WINDOWS_1250, "Łódź"),
        (GBK, "张伟"),
        (GBK, "张 伟"),
        (EUC_KR, "링굡걺 굶염"),
        (MACINTOSH, "café"),
        (MACINTOSH, "Müller"),
        (MACINTOSH, "Straße"),
    ] {
        let (content, name) = (table_in(encoding, value), encoding.name());
        let message = read("in.csv", &content).unwrap_err();
        assert!(message.starts_with("line 3: this is not UTF-8, and its code page cannot be told"), "{message}");
        assert_eq!(read(&format!("in.csv --encoding {name}"), &content).unwrap()[1], format!("b={value:?}"));
    }
}

#[test]
fn an_encoding_goes_by_the_names_that_windows_and_python_give_it() {
    for (expected, names) in [
        ("GBK", "cp936 936 ms936 Windows-936 gb2312 euc_cn"),
        ("Big5", "cp950 big5 big5hkscs"),
        ("EUC-KR", "cp949 euc_kr uhc ks_c_5601-1987"),
        ("Shift_JIS", "cp932 shift_jis Shift-JIS sjis"),
        ("EUC-JP", "euc_jp 51932"),
        ("UTF-8", "utf_8 utf-8-sig cp65001"),
        ("UTF-16LE", "utf_16 utf_16_le utf-16-le 1200"),
        ("UTF-16BE", "utf_16_be"),
        ("windows-1252", "cp1252 1252 latin_1 latin-1 iso8859_1"),
        ("windows-874", "cp874 tis_620"),
        ("ISO-8859-2", "iso8859_2 28592"),
        ("KOI8-R", "koi8_r"),
        ("IBM866", "cp866"),
        ("macintosh", "mac_roman 10000"),
    ] {
        names.split(' ').for_each(|name| assert_eq!(encoding::named(name).map(Encoding::name), Ok(expected), "{name}"));
    }
    assert!(encoding::named("cp850").is_err_and(|message| message.contains("iconv")));
}

#[test]
fn utf8_with_a_bad_byte_or_with_rows_in_a_code_page_is_refused() {
    let mixed = "line 3: this is not UTF-8, though other text in the file seems to be";
    let many_rows = b"b,caf\xe9\n".repeat(150_000);
    for (parts, expected) in [
        (["key,value\na,naïve café\n".as_bytes(), b"b,x\xff\n"], mixed),
        (["key,value\na,東京\n".as_bytes(), b"b,\xe6\x9d"], mixed),
        ([&[b"key,value\na,1\n", &many_rows[..]].concat(), "c,café\n".as_bytes()], mixed),
        (["\u{feff}key,value\na,1\n".as_bytes(), b"b,caf\xe9\n"], "line 3: the file is read as UTF-8"),
    ] {
        let message = read("in.csv", parts.concat()).unwrap_err();
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn characters_and_line_ends_survive_the_edges_of_the_buffer() {
    let content = format!("\u{feff}key,value\r\n{}", "k,\"é\r\n😀\"\r\n".repeat(70_000));
    for content in [utf16(&content, u16::to_le_bytes), content.into_bytes()] {
        let records = read("in.csv", content).unwrap();
        assert_eq!(records.len(), 70_000);
        assert!(records.iter().all(|record| record == r#"k="é\n😀""#));
    }
}

#[test]
fn columns_can_be_named_and_can_hold_json_bytes_and_times() {
    let content = "Expires At,SKU,Price,encoding\n2030-01-31T12:00:00Z,a,1.50,\n,b,aGk=,base64\n";
    let records = read("in.csv --key-column sku --value-column price --json-values", content).unwrap();
    assert_eq!(records, ["a=1.50 until 1896091200000", "b=raw hi"]);
}

#[test]
fn a_time_may_have_any_offset_and_must_have_one() {
    let read_time = |time| read("in.csv", format!("key,value,expiresAt\na,1,{time}\n"));
    for time in ["2030-01-31 12:00:00Z", "2030-01-31T17:30:00+05:30", "2030-01-31T07:00-0500", "2030-01-31 12:00:00+00"]
    {
        assert_eq!(read_time(time), Ok(vec![r#"a="1" until 1896091200000"#.into()]), "{time}");
    }
    assert!(read_time("2030-01-31 12:00:00").is_err_and(|message| message.contains("with its offset")));
}

#[test]
fn every_json_form_gives_the_same_records_with_numbers_unrounded() {
    let (a, b) = (r#"{"key":"a","value":[12345678901234567890.10]}"#, r#"{"key":"b","value":null}"#);
    for content in [
        format!("{a}\n{b}\n"),
        format!("\u{feff}\r\n{a}\r\n\r\n{b}"),
        format!("{}\n{b}", a.replace('[', "[\n  ")),
        format!("[{a},\n{b}]"),
        "{\n  \"a\": [\n    12345678901234567890.10\n  ],\n  \"b\": null\n}".into(),
    ] {
        for file in ["in.json", "-"] {
            assert_eq!(read(file, &content).unwrap(), ["a=[12345678901234567890.10]", "b=null"], "{content}");
        }
    }
}

#[test]
fn json_may_give_times_as_text_and_space_is_dropped_only_outside_strings() {
    let content = r#"[{"key":"a","value":1,"ttl":"60"}, {"key":"b","value":2,"expiresAt":4102444800000.0}]"#;
    assert_eq!(read("in.jsonl", content).unwrap(), ["a=1 ttl 60", "b=2 until 4102444800000"]);
    let content = r#"{"key": [ "a \" b", "\\", " c" ], "value": 1}"#;
    assert_eq!(read("in.json --format json", content).unwrap(), [r#"key=["a \" b","\\"," c"]"#, "value=1"]);
}

#[test]
fn a_fault_or_an_ambiguity_is_named_with_its_line() {
    for (file, content, expected) in [
        ("in.csv", "key,value\na,1\nb,1,5\n", "line 3: the row has more cells"),
        ("in.csv", "key,value\na,1\nb;2\n", "line 3: the row ends before"),
        ("in.csv", "key,value\na,\"1\nb,2\n", "line 2: a quote is opened and never closed"),
        ("in.csv", "key,value\na,\"1\nb,\"2\"\n", "line 2: text follows a closing quote"),
        ("in.csv", "key,value\na,\"1\n\"\n,2\n", "line 4: the key is empty"),
        ("in.csv", "key,value\na,1\nkey,value\n", "line 3: the header is repeated"),
        ("in.csv", "key,value,Value\n", "line 1: two columns are named \"value\""),
        ("in.csv", "key,value,ttl\na,1,1.000\n", "line 2: the ttl is \"1.000\""),
        ("in.csv", "key,value,expiresAt\na,1,01/02/2030\n", "line 2: expiresAt is \"01/02/2030\""),
        ("in.csv", "key,value,expiresAt\na,1,1896091200\n", "write milliseconds"),
        ("in.csv", "key,value,expiresAt\na,1,4.10244E+12\n", "write milliseconds"),
        ("-", "{\"key\":\"a\",\"value\":1,\"tll\":5}", "--format jsonl or --format json"),
        ("in.csv", "a,1\nb,2\n", "no header"),
        ("in.csv", "PK\x03\x04", "workbook"),
        ("in.jsonl", "{\"key\":\"a\",\"value\":1}\n\n{\"key\":\"b\"}", "line 3: the \"value\" field is missing"),
        ("in.jsonl", "\n{\"key\":\"a\",\"value\":1,\"tll\":5}", "line 2: unknown field `tll`"),
        ("in.jsonl", "{\"key\":\"a\",\"value\":1}\n{\"key\":\"b\",\"val", "line 2: this is not JSON: EOF"),
        ("in.json", "{\"a\":1,\n\"b\":007}", "line 2: this is not JSON: invalid number"),
        ("in.json", "{\"a\":1}\n{\"b\":2}", "line 2: more follows"),
        ("in.json", "{\"key\":\"a\",\"value\":1}", "--format jsonl or --format json"),
    ] {
        let result = read(file, content);
        assert!(result.as_ref().is_err_and(|message| message.contains(expected)), "{content:?} gave {result:?}");
    }
}

#[test]
fn a_mutated_file_gives_valid_records_or_a_refusal() {
    let lines = r#"{"key":"a","value":[1.5,{"b":"\u00e9"}],"ttl":60}
{"key":"b","value":"aGk=","encoding":"base64","expiresAt":"2030-01-31T12:00:00Z"}"#;
    let samples: [Vec<u8>; 7] = [
        TABLE.into(),
        WINDOWS_1252.encode(TABLE).0.into(),
        utf16(&format!("\u{feff}{TABLE}"), u16::to_le_bytes),
        "sep=;\nkey;value;expiresAt;encoding\na;1;1896091200000;\nb;aGk=;2030-01-31T12:00:00Z;base64\n".into(),
        lines.into(),
        format!("[{}]", lines.replace('\n', ",\n")).into(),
        r#"{"a": [1, 2], "b": {"c": null}}"#.into(),
    ];
    samples.iter().for_each(|sample| drop(read("-", sample).unwrap()));
    understudy_e2e::fuzz::run(&samples, 3000, |content| {
        let Ok(records) = read("-", content) else { return };
        for record in records {
            let is_valid = |(at, _): (usize, &str)| api::check_key(&record[..at]).is_ok();
            assert!(record.match_indices('=').any(is_valid), "{record}");
        }
    });
}
