//! Keeps a store's password out of messages.

/// The URL without its user, its password or any query value that may be a secret.
pub fn redact_url(url: &str) -> String {
    const SECRET_WORDS: [&str; 6] = ["pass", "pwd", "secret", "token", "sig", "key"];
    let (scheme, rest) = url.find("://").map_or(("", url), |at| url.split_at(at + 3));
    let is_secret = |name: &str| SECRET_WORDS.iter().any(|word| name.to_ascii_lowercase().contains(word));
    // A password may hold `?`, and a query value `@`. When both are there, show neither reading.
    let rest = match rest.rsplit_once('@') {
        Some((before, _)) if before.split_once('?').is_some_and(|(_, query)| query.contains('=')) => "***",
        Some((_, after)) => after,
        None => rest,
    };
    let Some((place, query)) = rest.split_once('?') else { return format!("{scheme}{rest}") };
    let shown = query.split('&').map(|pair| match pair.split_once('=') {
        Some((name, _)) if is_secret(name) => format!("{name}=***"),
        _ => pair.to_owned(),
    });
    format!("{scheme}{place}?{}", shown.collect::<Vec<_>>().join("&"))
}

/// A message in which every URL has been through [`redact_url`].
pub fn redact_message(message: &str) -> String {
    let words = message.split(' ').map(|word| if word.contains("://") { redact_url(word) } else { word.to_owned() });
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_the_place_stays() {
        assert_eq!(redact_url("redis://me:p@ss/w?rd@host:1/2"), "redis://host:1/2");
        assert_eq!(redact_url("az://box/p?acl=separate&sig=abc"), "az://box/p?acl=separate&sig=***");
        assert_eq!(redact_url("redis://host?password=a@b"), "redis://***");
        assert_eq!(redact_url(":secret@host"), "host");
        assert_eq!(redact_message("found \"redis://:secret@host\" here"), "found \"redis://host\" here");
    }
}
