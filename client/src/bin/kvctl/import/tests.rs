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
    let variants: [(&str, Vec<u8>); 16] = [
        ("plain", TABLE.into()),
        ("byte-order mark", format!("\u{feff}{TABLE}").into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{TABLE}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{TABLE}"), u16::to_be_bytes)),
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
fn a_code_page_is_never_guessed_and_is_read_once_it_is_named() {
    for (encoding, value) in [
        (WINDOWS_1252, "café – 5 €"),
        (WINDOWS_1250, "Zażółć gęślą jaźń w Łodzi"),
        (WINDOWS_1251, "Москва и Санкт-Петербург"),
        (SHIFT_JIS, "東京都の天気は晴れです"),
        (GBK, "北京是中华人民共和国的首都"),
        (EUC_KR, "링굡걺 굶염"),
        (MACINTOSH, "Müller"),
    ] {
        let (content, name) = (table_in(encoding, value), encoding.name());
        let message = read("in.csv", &content).unwrap_err();
        assert!(message.starts_with("line 3: this is not valid UTF-8") && message.contains("--encoding"), "{message}");
        assert_eq!(read(&format!("in.csv --encoding {name}"), &content).unwrap()[1], format!("b={value:?}"));
    }
    let unmarked = utf16(TABLE, u16::to_le_bytes);
    assert!(read("in.csv", &unmarked).is_err_and(|message| message.contains("--encoding")));
    assert_eq!(read("in.csv --encoding utf-16le", unmarked).unwrap(), RECORDS);
}

#[test]
fn a_byte_order_mark_goes_before_the_flag() {
    let marked = format!("\u{feff}{TABLE}");
    for content in [utf16(&marked, u16::to_be_bytes), marked.into_bytes()] {
        assert_eq!(read("in.csv --encoding windows-1251", content).unwrap(), RECORDS);
    }
}

#[test]
fn an_encoding_goes_by_its_name_or_its_number() {
    for (expected, names) in [
        ("GBK", "gbk cp936 CP936 936 gb2312"),
        ("Shift_JIS", "cp932 shift_jis Shift-JIS sjis"),
        ("UTF-16LE", "utf-16 utf-16le 1200"),
        ("windows-1252", "cp1252 1252 latin1"),
        ("macintosh", "macintosh 10000"),
    ] {
        for name in names.split(' ') {
            assert_eq!(text::encoding_named(name).map(Encoding::name), Ok(expected), "{name}");
        }
    }
    assert!(text::encoding_named("cp850").is_err_and(|message| message.contains("iconv")));
}

#[test]
fn bytes_that_do_not_fit_name_their_line_and_the_flag() {
    let many_rows = b"b,cafe\n".repeat(150_000);
    for (file, parts, line) in [
        ("in.csv", ["key,value\na,naïve café\n".as_bytes(), b"b,x\xff\n"], 3),
        ("in.csv", ["key,value\na,東京\n".as_bytes(), b"b,\xe6\x9d"], 3),
        ("in.csv", [&[b"key,value\n", &many_rows[..]].concat(), b"c,caf\xe9\n"], 150_002),
        ("in.csv", ["\u{feff}key,value\na,1\n".as_bytes(), b"b,caf\xe9\n"], 3),
        ("in.csv --encoding shift_jis", [b"key,value\n", b"b,\x81\n"], 2),
        ("in.json", [b"{\"a\": 1,\n", b"\"b\": \"caf\xe9\"}"], 2),
        ("-", [b"{\"key\": \"a\",\n", b"\"value\": \"caf\xe9\"}"], 2),
    ] {
        let message = read(file, parts.concat()).unwrap_err();
        let start = format!("line {line}: this is not valid");
        assert!(message.starts_with(&start) && message.contains("--encoding"), "{message}");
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

const ETCD: &str = r#"{"header":{"cluster_id":14841639068965178418,"revision":4,"raft_term":2},"kvs":[
{"key":"YS/DqQ==","create_revision":2,"mod_revision":2,"version":1,"value":"MDA3"},
{"key":"Yg==","create_revision":3,"mod_revision":3,"version":1,"value":"/w=="},
{"key":"Yy8=","create_revision":4,"mod_revision":4,"version":1}],"count":3}"#;
const CONSUL: &str = r#"[{"key": "a/é", "flags": 0, "value": "MDA3"}, {"key": "b", "flags": 0, "value": "/w=="},
{"key": "c/", "flags": 0, "value": ""}]"#;

#[test]
fn a_dump_of_etcd_or_consul_is_read_as_its_keys() {
    let sorted = serde_json::to_string_pretty(&serde_json::from_str::<serde_json::Value>(ETCD).unwrap()).unwrap();
    let gateway = ETCD.replace(r#""version":1"#, r#""version":"1""#).replace(r#""count":3"#, r#""count":"3""#);
    let paged =
        ETCD.replace("},\n{\"key\":\"Yg", "}],\"more\":true}\n{\"header\":{\"revision\":4},\"kvs\":[{\"key\":\"Yg");
    let api = CONSUL.replace("\"key", "\"LockIndex\": 0, \"Key").replace("flags", "Flags").replace("value", "Value");
    for content in [ETCD, &sorted, &gateway, &paged, CONSUL, &api.replace("\"\"", "null")] {
        for file in ["-", "in.json", "in.jsonl", "in.txt --format json"] {
            assert_eq!(read(file, content).unwrap(), [r#"a/é="007""#, "b=raw \u{fffd}", r#"c/="""#], "{content}");
        }
    }
    let short = r#"{"header":{"revision":2},"kvs":[{"key":"YQ==","value":"WzFd"}],"count":1}"#;
    assert_eq!(read("- --json-values", short).unwrap(), ["a=[1]"]);
    assert_eq!(read("- --format object", short).unwrap()[2], "count=1");
    assert_eq!(read("-", r#"{"header":{"revision":2}}"#).unwrap(), [""; 0]);
}

#[test]
fn a_dump_may_be_larger_than_any_record() {
    let pair = format!(r#"{{"key":"YQ==","value":"{}"}}"#, "YWFh".repeat(1 << 18));
    let dump = format!(r#"{{"header":{{"revision":2}},"kvs":[{}]}}"#, vec![pair; 33].join(","));
    assert_eq!(read("-", dump).unwrap().len(), 33);
}

#[test]
fn what_cannot_be_imported_is_refused_by_name() {
    let scoped = CONSUL.replacen("\"flags\"", "\"namespace\": \"x\", \"flags\"", 1);
    for (content, expected) in [
        (r#"{"header":{"revision":2},"kvs":[{"key":"YQ=="}],"count":1}"#, "--keys-only"),
        (r#"{"header":{"revision":2},"kvs":[{"key":"/w==","value":"YQ=="}]}"#, "is not UTF-8"),
        (r#"{"header":{"revision":2},"kvs":[{"key":"YQ==","valeu":"YQ=="}]}"#, "unknown field `valeu`"),
        (r#"{"header":{"revision":2},"members":[]}"#, "unknown field `members`"),
        (r#"[{"key":"YQ==","mod_revision":2,"value":"YQ=="}]"#, "a part of a dump of etcd"),
        (r#"{"action":"get","node":{"key":"/a","value":"b"}}"#, "etcd's v2 API"),
        (r#"{"Header":{"revision":2},"Events":[]}"#, "etcdctl watch"),
        (r#"[{"key":"a","flags":0,"value":"not base64"}]"#, "\"a\": the value is not base64"),
        (r#"[{"key":"a","flags":0}]"#, "missing field"),
        (&scoped, "several namespaces"),
        (r#"{"lease_id":"","renewable":false,"data":{"a":"b"}}"#, "Vault"),
        (r#"{"apiVersion":"v1","data":{"a":"b"},"kind":"ConfigMap","metadata":{}}"#, "Kubernetes"),
        (r#"{"Items":[],"Count":0,"ScannedCount":0}"#, "DynamoDB"),
        (r#"{"db":0,"key":"a","ttl":-1,"type":"string","value":"b"}"#, "Redis"),
        ("REDIS0011", "Redis RDB"),
        (r#"{"keys":["a"],"next":null}"#, "without their values"),
        (r#"{"key":"a","timestamp":1,"counter":0,"nodeId":"n"}"#, "the \"value\" field is missing"),
        (r#"{"event":"delete","key":"a","expired":false,"id":"1"}"#, "this is a \"delete\""),
        (r#"{"op":"DELETE","key":"a","timestamp":1,"nodeId":"n"}"#, "this is a \"DELETE\""),
    ] {
        let result = read("-", content);
        assert!(result.as_ref().is_err_and(|message| message.contains(expected)), "{content} gave {result:?}");
    }
}

#[test]
fn no_field_of_a_record_is_dropped_or_stored_as_a_key() {
    for (fields, name) in [
        (r#""key":"a","vaule":1"#, "`vaule`"),
        (r#""kye":"a","value":1,"ttl":5"#, "`kye`"),
        (r#""Key":"a","Value":1"#, "`Key`"),
        (r#""key":"a","value":1,"expires_at":4102444800000"#, "`expires_at`"),
        (r#""key":"a","value":1,"timestamp":7"#, "`timestamp`"),
        (r#""key":"a","value":1,"id":7"#, "`id`"),
        (r#""key":"a","value":1,"reason":"mine""#, "`reason`"),
        (r#""key":"a","value":1,"version":"1.2""#, "version"),
    ] {
        for content in [format!("{{{fields}}}"), format!("{{{fields}}}\n{{{fields}}}"), format!("[{{{fields}}}]")] {
            let result = read("-", &content);
            assert!(result.as_ref().is_err_and(|message| message.contains(name)), "{content} gave {result:?}");
        }
    }
    let settings = r#"{"header": {"title": "x"}, "count": 1, "key": "k"}"#;
    assert_eq!(read("-", settings).unwrap(), [r#"header={"title":"x"}"#, "count=1", r#"key="k""#]);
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
    let samples: [Vec<u8>; 8] = [
        TABLE.into(),
        ETCD.into(),
        CONSUL.into(),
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
