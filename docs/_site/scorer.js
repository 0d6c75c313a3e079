// Sphinx's own scores, and a bonus for each word of the query that is in a result's title.
// Without it, every page with one such word in some heading ties for first place.
var Scorer = {
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
  score([, title, , , score]) {
    const query = new URLSearchParams(location.search).get("q") ?? "";
    const words = query.toLowerCase().split(/\s+/).filter((word) => word.length > 2);
    return score + 10 * words.filter((word) => title.toLowerCase().includes(word)).length;
  },
};
