"""What each of the classic engines' methods can change. A test holds this table to the real engines."""

import enum
import re
from collections.abc import Mapping


class MethodEffect(enum.Enum):
    NOTHING = enum.auto()
    GRAPH = enum.auto()  # the graphs that it names. For a few methods, `dirty_keys` can tell which rows
    EVERYTHING = enum.auto()  # we do not know it


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


# About the process, so they go to the engine behind the relay and never to another shard.
OF_THE_ENGINE = _names(
    "Shutdown RegisterIdentity RbacAdmin Backup Restore ResourceStats BlobGc Reshard RebalancePlan RebalanceExecute "
    "CatalogAssign CatalogReassign CatalogRemove CatalogList PlacementRoute"
)
OF_EVERY_ENGINE = _names("ListGraphs Checkpoint")
EMPTIES_A_GRAPH = _names("DeleteGraph ClearGraph FromMsgpack DropNamedGraph")

# An engine ignores a parameter that names another graph for these.
OF_THE_CONNECTIONS_GRAPH = _names(
    "AddNode RemoveNode AddEdge RemoveEdge AddEmbedding BatchUpdate CompareAndSetNodeFields CypherQuery ClearGraph "
    "FromMsgpack ToMsgpack GetNodeProperties NodeCount"
)
# A channel belongs to an engine, and to no graph.
OF_A_CHANNEL = _names(
    "CreateChannel JoinChannel LeaveChannel CloseChannel SendMessage GetChannelMessages GetChannelMembers"
)
# These use something that stays with one engine.
LEAVES_SOMETHING = _names(
    "FiredTriggers CepSubscribe CepPoll CepUnsubscribe KvGet KvPut KvDelete KvScan KvCas "
    "RegisterContinuousQuery ReadContinuousQuery DropContinuousQuery RegisterUdf RunUdf RegisterForeignSource "
    "CreateMatView GetMatView RefreshMatView PlanMatViewDefine PlanMatViewGet PlanMatViewRefresh PlanMatViewDrop"
)

READS = _names(
    "Ping Health CancelRequest HasNode HasNodesBatch GetNodes GetNodesByLabel GetNodeProperties "
    "GetNodePropertiesBatch NodeCount NodeIds HasEdge GetEdges GetTriples GetEdgeProperties GetEdgePropertiesBatch "
    "EdgeCount InDegree OutDegree GetPredecessors GetSuccessors GetNeighbors TopologicalSort FindCycle "
    "GetShortestPath GetBlastRadius DegreeCentrality DegreeCentralityAll BetweennessCentrality PageRank "
    "PersonalizedPageRank ConnectedComponents StronglyConnectedComponents MinimumSpanningTree GraphColoring "
    "CommunityDetectEphemeral Metrics ToMsgpack GetLedger GetSubgraph Vf2SubgraphMatch SemanticSearch "
    "SpectralCluster BatchCosineSimilarity BatchL2Normalize FindSimilarPairs HypergraphEncodeInteraction "
    "UnionGetNodeProperties UnionGetNodesByLabel UnionGetNeighbors AuditVerify ListChannels ListTriggers GetRdf "
    "TsRange TsAsofJoin TsWindow TsGapFill BlobFetchBegin BlobChunkGet BlobFetchEnd StreamRead "
    "StreamCommittedOffset Watch CdcRead FiredTriggers CepPoll KvGet KvScan "
    "ResourceStats CatalogList PlacementRoute ListGraphs Checkpoint"
)
_SUMS = ("Finance", "Ds")  # prefixes of methods that only compute on their parameters

_WRITES = _names(
    "AddNode RemoveNode AddEdge RemoveEdge AddEmbedding BatchUpdate CompareAndSetNodeFields TouchNodes "
    "CreateGraph DeleteGraph ClearGraph FromMsgpack ClearLedger ApplyLedger MultiGraphBatchUpdate Reconcile "
    "ApplyMutation ClaimNext InvalidateEdge SupersedeEdge CommunityDetection ComputeSimilarityEdges "
    "PruneByLifecycle GetContextView EvictLRU DecaySweep CompactNodesByType RunDatalogReasoning ParseRepository "
    "ParseFile ParseFiles IndexRepository Discover MatchOntologyTerms ResolveCandidates Sql CypherQuery GraphQl "
    "UnifiedQuery UnifiedQueryText NlQuery Sparql AddTriples RemoveTriples DropNamedGraph OwlReason TsAppend "
    "BeginTxn Commit Rollback BlobBegin BlobChunkPut BlobCommit BlobRef BlobUnref RegisterTrigger DropTrigger"
)
_FAMILIES_OF_WRITES = ("Txn", "Broker", "Publish", "Stream", "Declare", "Mine", "Explain")


_WORDS_THAT_WRITE = {
    "CypherQuery": "CREATE MERGE SET DELETE REMOVE DROP FOREACH CALL LOAD",
    "Sql": "INSERT UPDATE DELETE CREATE DROP ALTER COPY INTO MERGE TRUNCATE REFRESH CALL SET BEGIN COMMIT",
    "Sparql": "INSERT DELETE LOAD CLEAR CREATE DROP COPY MOVE ADD",
    "GraphQl": "MUTATION",
}
_WRITING = {
    method: re.compile(rf"(?<![A-Za-z_])({'|'.join(words.split())})(?![A-Za-z_])", re.IGNORECASE)
    for method, words in _WORDS_THAT_WRITE.items()
}
_CYPHER_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(\.\w+)+|[:$]\w+|(?<=[{,])\s*\w+:")  # a property, label or parameter
_PLAIN_STRING = re.compile("|".join(f"{quote}[^{quote}]*{quote}" for quote in "'\""))
_MAY_HIDE_A_QUOTE = re.compile(r"[`#]|//|/\*|--(?![>(\[])")  # an escape or a comment


def only_reads(method: str, query: object) -> bool:
    """Return whether a query has no word that could write. In doubt, it is taken for a write."""
    if method not in _WRITING or not isinstance(query, str):
        return False
    has_plain_strings = not _MAY_HIDE_A_QUOTE.search(_PLAIN_STRING.sub("", query)) and "\\" not in query
    words = _PLAIN_STRING.sub(" ", query) if has_plain_strings else query
    if method == "CypherQuery" and has_plain_strings:
        words = _CYPHER_NAME.sub(" ", words)
    return not _WRITING[method].search(words)


def effect(method: str, params: Mapping[str, object]) -> MethodEffect:
    if method in READS or method in OF_A_CHANNEL or method.startswith(_SUMS) or only_reads(method, params.get("query")):
        return MethodEffect.NOTHING
    if method in _WRITES or method in LEAVES_SOMETHING or method.startswith(_FAMILIES_OF_WRITES):
        return MethodEffect.GRAPH
    return MethodEffect.EVERYTHING
